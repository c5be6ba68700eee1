"""Which of a target's cells responded to it: a score for each cell, and the mixture of those scores."""
