"""From a TOML file to checked settings, a posterior, a sampler and a run's folder."""
