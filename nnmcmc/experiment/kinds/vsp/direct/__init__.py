"""A recorded VSP whose direct waves are fitted, which is the default. ``recorded`` fits the whole traces."""
