"""The `gibbs-sample` command."""
