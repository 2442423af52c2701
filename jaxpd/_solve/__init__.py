"""From a problem to its solution: the plan, the loop, batches and implicit derivatives."""
