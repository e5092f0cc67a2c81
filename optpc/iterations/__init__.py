"""The objective "iterations": the scaling with which CG was seen to take the fewest steps."""
