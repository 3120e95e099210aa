"""The kinds of asset. Each module declares its own, as `base.NamedAsset` describes."""
