"""What the readers in `formats` share: archives and their variables, folders, frames and frequencies."""
