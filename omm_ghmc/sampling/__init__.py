"""The Markov chain. It sees only a potential and a manifold."""
