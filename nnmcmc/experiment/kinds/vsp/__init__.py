"""Experiments of the kind ``vsp``: layer velocities from simulated waveforms."""
