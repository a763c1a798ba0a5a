"""From a design to the sorted rows and orthonormal columns that passes need."""
