"""Making sure that a checkpoint is that of the job which wants to go on from it."""

import torch

from nnmcmc.problem import fingerprint
from nnmcmc.problem.evaluator import Evaluator
from nnmcmc.problem.posterior import Posterior
from nnmcmc.run.checkpoint.journal import Journal
from nnmcmc.run.checkpoint.section import Section
from nnmcmc.util.errors import InputError, require_count
from nnmcmc.util.randomness import seed_or_fresh


def recognise(journal: Journal, posterior: Posterior, facts: fingerprint.Fingerprint, seed: int | None) -> int:
    """Refuse a checkpoint of another job. Return the seed, which by default is the checkpoint's."""
    before = journal.notes.get("job", {})
    seed = seed_or_fresh(before.get("the seed") if seed is None else seed)
    require_count("seed", seed, 0)
    if journal.path is None:
        return seed
    if journal.resumed and not before:
        raise InputError(f"{journal.path} belongs to an experiment. Go on with `nnmcmc run --resume`.")
    now = facts | {"the seed": int(seed)} | fingerprint.of_posterior(posterior)
    if journal.resumed and (changed := fingerprint.differences(before, now)):
        raise InputError(
            f"The checkpoint in {journal.path} is of a run that differs in {', '.join(changed)}. Undo the change, or "
            "give another folder."
        )
    journal.notes["job"] = before or now
    return seed


def recognise_model(model: Evaluator, section: Section, device: torch.device, check: bool) -> None:
    """Keep a model's reference evaluations in a checkpoint. If that has some, ``check`` that the model is unchanged."""
    name = f"{model.level} witness"
    model.reference = section.get(name, device)
    model.on_reference = lambda reference: section.put(name, reference)
    if check and model.reference is not None and not model.agrees_with(model.reference):
        raise InputError(
            f"The {model.level} model has changed since the checkpoint in {section.folder.path}: it gives another "
            "misfit for the same parameters. Undo the change, or start a new run in another folder."
        )
