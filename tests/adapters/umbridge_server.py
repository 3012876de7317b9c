"""The reference UM-Bridge server, on loopback. It prints its port."""

import socket
import time

import numpy as np
import umbridge
from aiohttp import web

MATRIX = np.array([[1, 0.9, 0], [0.8, 1, 0.3], [0, 0.4, 1], [0.5, 0.5, 0.5]])
INPUTS, OUTPUTS = [slice(0, 2), slice(2, 3)], [slice(0, 1), slice(1, 4)]


class Linear(umbridge.Model):
    failures = 0

    def get_input_sizes(self, config):
        return [2, 1]

    def get_output_sizes(self, config):
        return [1, 3]

    def __call__(self, parameters, config):
        time.sleep(config.get("sleep", 0))
        if self.failures < config.get("failures", 0):
            self.failures += 1
            raise RuntimeError("not this time")
        data = float(config.get("gain", 1)) * MATRIX @ np.concatenate(parameters)
        return [data[part].tolist() for part in OUTPUTS]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        return (np.array(sens) @ MATRIX[OUTPUTS[out_wrt], INPUTS[in_wrt]]).tolist()

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return self.name == "smooth"


class Copy(umbridge.Model):
    """It returns its input, whose size is in the config."""

    def get_input_sizes(self, config):
        return [config["size"]]

    get_output_sizes = get_input_sizes

    def __call__(self, parameters, config):
        return parameters

    def supports_evaluate(self):
        return True


listener = socket.create_server(("127.0.0.1", 0))
print(listener.getsockname()[1], flush=True)
web.run_app = lambda app, port, real=web.run_app: real(app, sock=listener, print=None)  # It would take all interfaces.
umbridge.serve_models([Linear("plain"), Linear("smooth"), Copy("copy"), Linear("the inf norm")], max_workers=4)
