"""A package, since BoFire installs one named `tests` that would hide a mere folder."""
