"""What is sampled: priors, likelihoods, forward models, the posterior, and its density as a run sees it."""
