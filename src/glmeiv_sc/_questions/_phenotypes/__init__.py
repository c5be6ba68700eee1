"""Effects on gene sets, scores, embeddings and cell types: on any number that cells have."""
