"""Word the entries of a results file as Markdown: their tables, sentences, missed aims and provenance."""

from benchmarks.results.figures import Entry, table_text, worded

# Each of the README's figures: the section that it is from, its page, and a template of that section's values.
HEADLINE = [
    (
        "suite",
        "suite",
        "On {problems} posteriors with known answers, {converged} runs were called converged, and {wrong} of them were "
        "wrong. `auto`, which chooses the method, converged in {auto_converged} of its {auto_runs} runs.",
    ),
    (
        "suite",
        "suite",
        "As medians over those posteriors, `nnmcmc` takes {nnmcmc_calls:.2f} of the model calls of the best of "
        "nautilus, pocoMC and nutpie, and `auto` takes {auto_seconds:.2f} of the seconds of the fastest.",
    ),
    (
        "peers",
        "samplers",
        "On the waveforms of a nine-layer VSP, `nnmcmc` gives {midland_rate:.2g} effective samples a second on one "
        "core, with everything counted. That is {midland_over_tinyda:.2g} times tinyDA's rate, and "
        "{midland_over_emcee:.2g} times emcee's.",
    ),
    (
        "marmousi_exact",
        "waveforms",
        "The exact waveform posterior of Marmousi, with {cells:,} cells, {outcome} {minutes:.0f} minutes on {cores}, "
        "and its 90% intervals hold {held:.0%} of the true model.",
    ),
    (
        "marmousi",
        "solvers",
        "On {cores}, the native wave solver gives a gradient of Marmousi {gradient_over_deepwave:.0f} times as fast as "
        "deepwave, and {gradient_over_devito:.1f} times as fast as Devito.",
    ),
]


def block(entries: dict[str, Entry]) -> str:
    """Word some sections together. Their tables are joined where they have the same columns."""
    tables: dict[tuple[tuple[str, str], ...], list] = {}
    for entry in entries.values():
        for table in entry["tables"]:
            tables.setdefault(tuple(table["columns"].items()), []).extend(table["rows"])
    parts = [table_text(dict(columns), rows) for columns, rows in tables.items()]
    for entry in entries.values():
        sentences = [worded(template, **entry["values"]) for template in entry["sentences"]]
        parts.append("\n".join(sentences + entry.get("remarks", [])))
    if misses := [target for entry in entries.values() for target in entry["targets"] if not target["met"]]:
        parts.append("\n".join(f"- **Aim missed:** {miss['wanted']}. Measured: {miss['measured']}." for miss in misses))
    parts += [provenance(name, entry) for name, entry in entries.items()]
    return "\n\n".join(filter(None, parts))


def provenance(name: str, entry: Entry) -> str:
    """Say in a line where a section's figures come from."""
    machine = entry["machine"]
    if entry.get("transcribed"):
        origin = f"transcribed from the docs of commit `{entry['commit']}`"
    else:
        origin = f"measured at commit `{entry['commit']}`{' with uncommitted changes' * entry['dirty']}"
    facts = [machine["processor"], f"{machine['threads']} of {machine['cores']} cores"]
    if isinstance(load := machine["other_load"], str):
        facts.append(load)
    elif load is not None:
        facts.append(f"other load {load:.1f} cores")
    older = f" **From an older version:** {entry['outdated']}." if "outdated" in entry else ""
    return f"<sub>Section `{name}`, {origin}; {', '.join(facts)}.{older}</sub>"


def headline(entries: dict[str, Entry]) -> str:
    """List the README's figures, each with a link to its page."""
    lines = []
    for name, page, template in HEADLINE:
        entry = entries[name]
        note = f"{entry['commit']}{', an older version' * ('outdated' in entry)}"
        cores = "one core" if (threads := entry["machine"]["threads"]) == 1 else f"{threads} cores"
        lines.append(f"- {worded(template, cores=cores, **entry['values'])} ([{note}](docs/benchmarks/{page}.md))")
    transcribed = any(entries[name].get("transcribed") for name, *_ in HEADLINE)
    origin = "measured, or from whose docs it is transcribed" if transcribed else "measured"
    footing = f"Each link names the commit at which the figure was {origin}, and leads to its method and machine."
    return "\n".join(lines) + f"\n\n<sub>{footing}</sub>"
