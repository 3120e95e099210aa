"""The plant file: its sections, and the reader that checks them."""
