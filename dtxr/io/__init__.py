"""Files in and out. A file's conventions end at its reader and begin again at its writer."""
