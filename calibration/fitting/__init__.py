"""The one fit. `cost` states what it minimises."""
