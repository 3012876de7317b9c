"""Readers and writers, one file format a module. Readers convert to SI units."""
