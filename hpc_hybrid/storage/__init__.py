"""Result files, checkpoints and the lock that guards them."""
