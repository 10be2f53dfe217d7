"""The file from which a run goes on. docs/restarts.md defines its format."""
