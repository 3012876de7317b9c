"""The settings that take numbers, and a small experiment of each kind to try them on."""

import numpy as np
from segy_bytes import segy
from small_fwi import experiment_in
from small_line import COARSE, sgt
from small_shots import write
from small_vsp import SMALL


def numeric_keys(schema):
    """Each key that takes numbers, with each form of its value, such as "[{0}, {0}]"."""
    whole = schema.model_json_schema()

    def forms(node):
        if "$ref" in node:
            node = whole["$defs"][node["$ref"].rpartition("/")[2]]
        for option in node.get("anyOf", ()):
            yield from forms(option)
        for name, inner in node.get("properties", {}).items():
            yield from ((f"{name}.{key}".rstrip("."), form) for key, form in forms(inner))
        if node.get("type") in ("integer", "number"):
            yield "", "{0}"
        if node.get("type") == "array":
            yield from (("", f"[{', '.join([form] * node.get('minItems', 1))}]") for _, form in forms(node["items"]))

    return list(dict.fromkeys(forms(whole)))


def bases(folder):
    """By kind, an experiment's name and its --set assignments."""
    depths = 20.0 + 20 * np.arange(8)
    lag = (0.002 * np.arange(120) - 0.06 - np.hypot(40, depths)[:, None] / 2000) * np.pi * 20
    waves = (1 - 2 * lag**2) * np.exp(-(lag**2)) + 0.01 * np.random.default_rng(0).normal(size=lag.shape)
    (folder / "shot.sgy").write_bytes(segy(waves, {41: -depths.astype(int), 73: 40}))
    (folder / "shots.csv").write_text(
        "tvd_m,owt_ms\n" + "".join(f"{100 * at},{50 * at + at % 2}\n" for at in range(1, 9))
    )
    (folder / "model.py").write_text("def f(m):\n    return m\n")
    (folder / "data.csv").write_text("1,2\n3,4\n")
    (folder / "mine.toml").write_text(
        'kind = "custom"\nmodel = { file = "model.py", function = "f" }\ndata = { file = "data.csv", column = 1 }\n'
        "likelihood = { sigma = 1 }\nprior = { size = 2, low = -5, high = 5 }\n"
    )
    (folder / "line.sgt").write_text(sgt())
    return {
        "vsp": ("midland", SMALL),
        "recorded": ("vsp", [f"data.file={folder / 'shot.sgy'}", "model.layers=2"]),
        "checkshot": ("checkshot", [f"data.file={folder / 'shots.csv'}"]),
        "tomography": ("tomography", ["model.cell=600"]),
        "refraction": ("refraction", [f"data.file={folder / 'line.sgt'}", *COARSE]),
        "fwi": (str(experiment_in(folder)), []),
        "shots": ("fwi", write(folder)),
        "custom": (str(folder / "mine.toml"), []),
    }
