"""First-arrival tomography: the section under a line, the errors of its picks, and a first fit."""
