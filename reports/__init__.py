"""The gallery: five published studies, redone with the public interface alone."""
