"""What the user states, checked: variables, constraints, the objective and its workers."""
