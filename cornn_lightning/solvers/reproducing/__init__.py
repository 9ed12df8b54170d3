"""``reproduce=True``: a joint fit that is then trained to run free."""
