"""The run store: run kinds, their schemas and manifests, the run of record, and the journal."""

from storage.store.runs import RunStore

__all__ = ["RunStore"]
