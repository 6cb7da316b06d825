"""From any System to one of full rank whose constraints are independent."""
