mod fixture;
mod limits;
mod marked;
mod shapes;
