"""Each tutorial, followed as a reader would: its own files and commands, in order, with short chains."""

import re
from pathlib import Path

import pytest
import small_line
from command_line import nnmcmc
from manual_pages import FENCED, PAGES, commands_in, run_block, text_of

TUTORIALS = [page.removeprefix("tutorials/") for page in PAGES if page.startswith("tutorials/")]
WALK = ["sampler.method=metropolis", "sampler.warmup=2", "sampler.draws=8"]
HMC = ["sampler.warmup=2", "sampler.draws=4", "sampler.chains=2", "sampler.leapfrog_steps=2"]
KNOWN_PHYSICS = ["solver.free_surface=false", "model.q=1e9", "data.correction=none", "prior.length=200"]
SHORTER = {
    "checkshots": WALK,
    "vsp": WALK,
    "refraction": [*HMC, *small_line.COARSE],
    "shots": [*HMC, *KNOWN_PHYSICS, "survey.frequencies=[2.5, 4]", "solver.spacing=100"],
    "own-model": WALK,
}


def squeezed(text):
    return {" ".join(line.split()) for line in text.splitlines()}


def follow(tutorial):
    """Return the commands that were run."""
    page, done, printed = f"tutorials/{tutorial}", [], ""
    downloads = False
    for block in FENCED.finditer(text_of(page)):
        language, code = block.groups()
        if saved := re.search(r"Save\s+this\s+as\s+`(\S+)`:\s+$", block.string[: block.start()]):
            Path(saved[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            run_block(page, block, {})
        elif code.startswith("curl"):  # A small line stands in for the public one.
            Path(code.strip().rpartition("/")[2]).write_text(small_line.sgt())
            downloads = True
        elif language == "sh":
            for words in commands_in(code):
                outcome = nnmcmc(*words, settings=SHORTER[tutorial] * (words[0] in ("check", "run")))
                # So few draws have not converged.
                assert outcome.exit_code == (3 if words[0] == "run" else 0), (words, outcome.output)
                done.append(words)
                printed = outcome.output
        elif done[-1][0] == "inspect" and not downloads:
            assert not squeezed(code) - squeezed(printed)
    return done


@pytest.mark.parametrize("tutorial", TUTORIALS)
def test_a_tutorial_leads_from_a_file_to_a_report(tutorial, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = follow(tutorial)
    assert {"check", "run", "compare"} <= {words[0] for words in done}
    assert Path("comparison.html").exists()
    _, folder, _, title, *_ = done[-1]
    assert title in Path(folder, "report.html").read_text(encoding="utf-8")
