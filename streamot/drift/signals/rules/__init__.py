"""What a team knows of its columns, and no data can teach."""
