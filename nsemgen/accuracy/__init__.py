"""The one place that decides whether steps are short enough, by step doubling on a pilot sample."""
