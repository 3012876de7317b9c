"""What lets a stopped run go on: its journal, the folder that holds it, and the signals that end it."""
