"""The posterior's intervals against those of long Markov chains."""
