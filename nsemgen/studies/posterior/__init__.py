"""The posterior law of a model's parameters, by Markov chain Monte Carlo."""
