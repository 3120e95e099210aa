"""The value of a week under daily orders, which see no later day's prices."""
