"""What the caller gave, checked and copied. The applications validate their own arguments with these too."""
