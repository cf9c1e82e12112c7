"""What every layer needs: errors, randomness, sharding, files and imports."""
