"""How far the true values may lie from a model's predictions."""
