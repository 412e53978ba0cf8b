"""What a unit of work is, and the fits and chains that every question builds on."""
