"""Answers that only older UM-Bridge servers give, or servers whose own checks are off."""

import io

import pytest
import requests
import torch

import nnmcmc

POINT = torch.tensor([[0.5, 2.0]], dtype=torch.float64)
USUAL = {
    "Info": '{"protocolVersion": 1.0, "models": ["forward"]}',
    "InputSizes": '{"inputSizes": [2] }',
    "OutputSizes": '{"outputSizes": [3] }',
    "ModelInfo": '{"support": {"Evaluate": true, "Gradient": true}}',
    "Evaluate": '{"output": [[1.0, 2.0, 3.0]] }',
}


@pytest.fixture
def answering(monkeypatch):
    """Makes a model whose server gives, for each route, a text or a status and a text."""

    def model(name=None, **answers):
        def request(method, url, **_):
            answer = (USUAL | answers)[url.rpartition("/")[2]]
            response = requests.Response()
            response.status_code, text = (200, answer) if isinstance(answer, str) else answer
            response.raw = io.BytesIO(text.encode())
            response.encoding = requests.utils.get_encoding_from_headers({"content-type": "text/plain"})
            return response

        monkeypatch.setattr(requests, "request", request)
        return nnmcmc.UMBridgeModel("http://127.0.0.1", name, retries=0)

    return model


@pytest.mark.parametrize(
    "output",
    ["[[np.float64(1e-05), np.float32(-inf), np.float64(nan)]]", "[[1e-05,-inf,nan]]", "[[1e-05, -Infinity, null]]"],
)
def test_numbers_are_read_as_servers_print_them(answering, output):
    model = answering(Evaluate=f'{{"output": {output} }}', InputSizes='{"inputSizes": [np.int64(2)] }')
    expected = torch.tensor([[1e-5, -torch.inf, torch.nan]], dtype=torch.float64)
    torch.testing.assert_close(model(POINT), expected, rtol=0, atol=0, equal_nan=True)


def test_text_is_utf8_whatever_the_header_says(answering):
    model = answering("Wärme", Info='{"protocolVersion": 1.0, "models": ["Wärme"]}')
    assert model(POINT).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("answers", "words"),
    [
        ({"Evaluate": '{"output": [array([1., 2., 3.])] }'}, "plain lists of numbers"),
        ({"Evaluate": '{"output": [1.0, 2.0, 3.0] }'}, "a list of lists of numbers"),
        ({"Evaluate": (413, "Maximum request body size 1048576 exceeded")}, "too large"),
        ({"Evaluate": '{"output": [[1.0, 2.0]] }'}, "declares 3 outputs, and gave 2"),
        ({"Gradient": '{"output": [1.0] }'}, "must be a list of 2 numbers"),
        ({"Info": '{"protocolVersion": 1.0, "models": []}'}, "has no models"),
    ],
)
def test_a_fault_of_the_server_is_named(answering, answers, words):
    with pytest.raises(nnmcmc.InputError, match=words):
        answering(**answers)(POINT.clone().requires_grad_()).sum().backward()
