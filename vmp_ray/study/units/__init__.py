"""The kinds of unit. Each runs in any process, on Ray or not."""
