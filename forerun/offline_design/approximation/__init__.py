"""What the approximate inverses in continuous time share."""
