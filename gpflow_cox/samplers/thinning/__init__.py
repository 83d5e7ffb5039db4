"""The Markov chain of the sigmoidal Cox process, which samples the thinned events."""
