"""What an estimator is: it takes a chunk of pairs, and gives their `Effects`."""
