"""The Gaussian model of readings: their errors and nuisances, the priors, the posterior and the features."""
