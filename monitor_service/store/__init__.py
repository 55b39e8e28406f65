"""The event log. It holds bytes and knows nothing of the rule."""
