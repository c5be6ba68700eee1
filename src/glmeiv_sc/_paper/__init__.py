"""The paper's model for one pair: on all cells, by the fast path, with the guard, and by the paper's EM."""
