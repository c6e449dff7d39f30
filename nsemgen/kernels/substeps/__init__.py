"""What happens inside a step of the grid: splits, crossings and saved times."""
