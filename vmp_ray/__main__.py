import sys

from vmp_ray.cli import main

sys.exit(main())
