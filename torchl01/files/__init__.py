"""Reading what users have: folders of images, tables of labels, and files of embeddings."""
