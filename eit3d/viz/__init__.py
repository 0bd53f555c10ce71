"""Pictures of results, in Matplotlib and VTK."""
