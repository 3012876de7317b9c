"""The sections of ``scripts/benchmark`` by name, in the order in which they run."""

from benchmarks.ablation import ablation
from benchmarks.ablation_approx import ablation_approx
from benchmarks.calibration import calibration
from benchmarks.field import unblocked
from benchmarks.fwi import bias, compass, helmholtz, langevin
from benchmarks.many_parameters import australia, other_model, roughness
from benchmarks.marmousi import marmousi, marmousi_order_8
from benchmarks.midland import classic, levels, samplers
from benchmarks.multilevel import multilevel, multilevel_pilot
from benchmarks.nuts import nuts
from benchmarks.patch_methods import compass_acceptance, patch_coarse, patch_nutpie, patch_papers
from benchmarks.peers import peers
from benchmarks.posteriors_2d import compass_exact, marmousi_exact, patch, patch_coverage
from benchmarks.reading import reading
from benchmarks.refraction import circle, eikonal, lines, lines_held_out, lines_synthetic
from benchmarks.release import release
from benchmarks.scaling import checkpoints, kills, many_cores, workers
from benchmarks.shots import radar, shots, shots_marmousi, shots_scaling
from benchmarks.solvers import accuracy, midland_full, solvers
from benchmarks.svgd import particles, svgd, svgd_cost
from benchmarks.tomography import blackjax, methods, radar_picks, tomography
from benchmarks.wells import bayesbay, boreas, first_breaks, held_out, safod, viscoacoustic

SECTIONS = {
    section.__name__: section
    for group in (
        (marmousi, marmousi_order_8, solvers, midland_full, accuracy, levels, samplers, classic, release),
        (tomography, methods, blackjax, nuts),
        (held_out, boreas, first_breaks, bayesbay, viscoacoustic, safod, unblocked, reading),
        (eikonal, lines, lines_held_out, lines_synthetic, circle, radar_picks),
        (helmholtz, langevin, compass, bias),
        (patch, patch_coverage, marmousi_exact, compass_exact, other_model, australia, roughness),
        (patch_nutpie, patch_coarse, patch_papers, compass_acceptance),
        (shots, shots_marmousi, shots_scaling, radar),
        (particles, svgd_cost, svgd),
        (kills, checkpoints, workers, many_cores),
        (calibration, peers),
        (multilevel, multilevel_pilot, ablation, ablation_approx),
    )
    for section in group
}
