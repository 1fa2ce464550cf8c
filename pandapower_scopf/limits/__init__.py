"""Implement the kinds of limits, one class each. `LimitKind` says what their methods do."""
