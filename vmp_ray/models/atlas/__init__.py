"""The dialect atlas."""
