"""The claims, theorem and figures of Zhang, Xiao and Skoglund, tested by studies."""
