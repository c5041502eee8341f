"""From bytes to text, tables and matrices. Nothing here knows control."""
