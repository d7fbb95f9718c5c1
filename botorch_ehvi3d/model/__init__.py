"""From results to one fitted `Model`: what it predicts, and what it has inferred."""
