"""A client for version 1.0 of the UM-Bridge protocol (Seelinger and others, 2023). Its own has no time-outs."""

import json
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from multiprocessing.pool import ThreadPool
from typing import Any, NamedTuple

import numpy as np
import requests

from nnmcmc.adapters.external import External, NoAnswer
from nnmcmc.util.errors import InputError, require_count, suggest

CONNECTING = 10.0  # Seconds.

# The reference server writes numbers as Python prints them. So it may write nan and inf and, in its older versions,
# np.float64(0.5). Quoted text is matched first, so that the same letters in a name or a message are left alone.
_PRINTED = re.compile(r'"(?:[^"\\]|\\.)*"|np\.(?:float|u?int)\d+\(([^()]*)\)|-?inf|nan')
_NOT_JSON = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}


class _Served(NamedTuple):
    """What the server says of a model, under one config."""

    name: str
    inputs: list[int]
    outputs: list[int]
    has_gradient: bool


class UMBridgeModel(External):
    """Wrap a model that an UM-Bridge server runs as a forward model.

    The parameters are the server's input vectors end to end, and the data are its output vectors likewise. The
    gradient methods work if the server gives gradients. The server is first contacted when the model is first used.

    Args:
        url: such as ``"http://localhost:4242"``.
        name: of the model; needed if the server has several.
        config: passed on with every request, those for the sizes included. It may hold no NaN or infinity.
        timeout: seconds to wait for one answer; None for no limit. The server is not told, and may work on.
        retries: further tries after a request fails, with waits that double from half a second. Then the run stops. A
            request that the server refuses as invalid is not tried again.
        parallel: requests at once, up to the number of chains, for a server or a load balancer that can take several.
            Python's ``serve_models`` takes one unless it is given ``max_workers``, and time in its queue counts towards
            ``timeout``.

    Example:
        >>> model = nnmcmc.UMBridgeModel("http://localhost:4242", "forward", config={"level": 2})
        >>> likelihood = nnmcmc.GaussianLikelihood(model, torch.tensor([1.0, 3.0, 5.0]), 0.1)
        >>> log_likelihoods = likelihood(torch.tensor([[1.0, 2.0]]))  # doctest: +SKIP
        >>> predictions = model(torch.tensor([[1.0, 2.0]]))  # doctest: +SKIP
    """

    def __init__(
        self,
        url: str,
        name: str | None = None,
        *,
        config: dict[str, Any] | None = None,
        timeout: float | None = 3600,
        retries: int = 3,
        parallel: int = 1,
    ) -> None:
        super().__init__(timeout, retries)
        require_count("parallel", parallel)
        if not isinstance(url, str) or not re.match(r"https?://[^/\s]", url):
            raise InputError(f"An UM-Bridge address looks like http://localhost:4242, not {url!r}.")
        try:
            self.config = dict(json.loads(json.dumps(config or {}, allow_nan=False)))
        except (TypeError, ValueError):
            raise InputError(
                f"config must be a dict that JSON can hold, with no NaN or infinity, not {config!r:.80}."
            ) from None
        self.url = url.rstrip("/")
        self.name = name
        self.parallel = parallel
        self._known: dict[str, _Served] = {}

    @property
    def has_gradient(self) -> bool:  # type: ignore[override]
        return self._served.has_gradient

    def evaluate(self, vector: np.ndarray) -> np.ndarray:
        about = self._about(vector)
        if not np.isfinite(vector).all():  # JSON cannot carry it, so the move is rejected.
            return np.full(sum(self._served.outputs), np.nan)
        outputs = self._ask("Evaluate", "output", about)
        try:
            return np.concatenate([np.array(values, float) for values in outputs])
        except (TypeError, ValueError):
            raise InputError(
                f"The model at {self.url} must return a list of lists of numbers, not {outputs!r:.80}."
            ) from None

    def pull_back(self, vector: np.ndarray, weights: np.ndarray) -> np.ndarray:
        about = self._about(vector)
        total = np.zeros_like(vector)
        outputs = self._served.outputs
        if not np.isfinite(vector).all():
            return np.full_like(vector, np.nan)
        if len(weights) != sum(outputs):
            raise InputError(f"The model at {self.url} declares {sum(outputs)} outputs, and gave {len(weights)}.")
        for out, some in enumerate(_cut(weights, outputs)):
            asked = (about | {"outWrt": out, "inWrt": index, "sens": some} for index in range(len(about["input"])))
            total += np.concatenate([self._gradient(body) for body in asked])
        return total

    def _gradient(self, body: dict[str, Any]) -> np.ndarray:
        """Ask for the gradient with respect to one input vector. A server need not check its length."""
        values = self._ask("Gradient", "output", body)
        size = len(body["input"][body["inWrt"]])
        with suppress(TypeError, ValueError):
            if (gradient := np.array(values, float)).shape == (size,):
                return gradient
        raise InputError(
            f"The gradient at {self.url} for input {body['inWrt']} must be a list of {size} numbers, not "
            f"{values!r:.80}."
        )

    def each(self, work: Callable[..., Any], *columns: np.ndarray) -> Iterable[Any]:
        if self.parallel == 1:
            return super().each(work, *columns)
        with ThreadPool(self.parallel) as threads:  # Its threads are daemons, so Ctrl-C does not wait for an answer.
            return list(threads.imap(lambda row: work(*row), zip(*columns, strict=True)))

    @property
    def _served(self) -> _Served:
        """The model's name, sizes and features. The sizes may depend on the config, so each config is asked about."""
        if (config := repr(self.config)) not in self._known:
            self._known[config] = self._enquire()
        return self._known[config]

    def _enquire(self) -> _Served:
        def asked(route: str, key: str, body: Any = None) -> Any:
            return self.tried(self._ask, route, key, body)

        if (version := asked("Info", "protocolVersion")) != 1.0:
            raise InputError(f"The server at {self.url} speaks version {version} of UM-Bridge, and nnmcmc speaks 1.0.")
        if not (models := asked("Info", "models")):
            raise InputError(f"The server at {self.url} has no models.")
        name = models[0] if self.name is None and len(models) == 1 else self.name
        if name not in models:
            what = "several models, so one must be named" if name is None else f"no model {name!r}"
            raise InputError(f"The server at {self.url} has {what}. {suggest(str(name or ''), models)}")
        about = {"name": name, "config": self.config}
        sizes = asked("InputSizes", "inputSizes", about), asked("OutputSizes", "outputSizes", about)
        return _Served(str(name), *sizes, bool(asked("ModelInfo", "support", about).get("Gradient")))

    def _about(self, vector: np.ndarray) -> dict[str, Any]:
        name, inputs, *_ = self._served
        if len(vector) != sum(inputs):
            raise InputError(f"The server's model {name} takes {sum(inputs)} parameters, not {len(vector)}.")
        return {"name": name, "input": _cut(vector, inputs), "config": self.config}

    def _ask(self, route: str, key: str, body: Any) -> Any:
        limits = min(CONNECTING, self.timeout or CONNECTING), self.timeout
        try:
            response = requests.request(
                "GET" if body is None else "POST", f"{self.url}/{route}", json=body, timeout=limits
            )
        except requests.ReadTimeout as error:
            raise NoAnswer(f"at {self.url} took over {self.timeout:g} s") from error
        except requests.RequestException as error:
            raise NoAnswer(f"at {self.url} could not be reached") from error
        if response.status_code in (429, 502, 503, 504):
            raise NoAnswer(f"at {self.url} was not available (HTTP {response.status_code})")
        if response.status_code == 413:
            raise InputError(
                f"The server at {self.url} refused /{route} as too large. Upgrade its umbridge package, whose first "
                "versions take only 1 MB, or raise the limit of any proxy before it."
            )
        text = response.content.decode("utf-8", "replace")  # JSON is UTF-8, whatever the header says.
        try:
            answer = json.loads(_PRINTED.sub(_as_json, text))
            if "error" not in answer:
                return answer[key]
            problem = f"{answer['error']['type']}: {answer['error']['message']}"
        except (ValueError, TypeError, KeyError):
            if response.status_code == 200 and text.startswith(f'{{"{key}"'):
                raise InputError(
                    f"The model at {self.url} must return plain lists of numbers, as tolist() gives. The answer to "
                    f"/{route} begins {text!r:.80}."
                ) from None
            if response.status_code < 500 and "input" in (body or {}):  # It has answered before, so this is a proxy.
                raise NoAnswer(f"at {self.url} gave no answer in the protocol (HTTP {response.status_code})") from None
            if response.status_code < 500:
                raise InputError(
                    f"{self.url} is no UM-Bridge server: /{route} gave HTTP {response.status_code}."
                ) from None
            problem = f"HTTP {response.status_code}; see the server's log"
        if response.status_code < 500 and response.status_code != 200:
            raise InputError(f"The server at {self.url} refused /{route}. {problem}")
        raise RuntimeError(f"The server at {self.url} failed ({problem})")


def _as_json(printed: re.Match[str]) -> str:
    """Spell a match of ``_PRINTED`` as Python's JSON reader takes it."""
    word = printed[1] or printed[0]
    return _NOT_JSON.get(word, word)


def _cut(values: np.ndarray, sizes: list[int]) -> list[list[float]]:
    return [part.tolist() for part in np.split(values, np.cumsum(sizes)[:-1])]
