//! A proxy that speaks HTTP CONNECT and SOCKS5, and leads to one port on loopback whatever it is asked for.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
};

/// Returns its address. `login` is the `USER:PASSWORD` that it asks for, if any.
pub fn start(port: u16, login: Option<&'static str>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            std::thread::spawn(move || serve(client, port, login));
        }
    });
    address
}

fn take(client: &mut TcpStream, count: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; count];
    client.read_exact(&mut bytes).map(|()| bytes)
}

fn counted(client: &mut TcpStream) -> io::Result<Vec<u8>> {
    let count = take(client, 1)?[0];
    take(client, count.into())
}

fn serve(mut client: TcpStream, port: u16, login: Option<&str>) -> io::Result<()> {
    let mut head = take(&mut client, 1)?;
    if head == [5] {
        counted(&mut client)?;
        client.write_all(&[5, if login.is_some() { 2 } else { 0 }])?;
        if let Some(login) = login {
            take(&mut client, 1)?;
            let given = [counted(&mut client)?, counted(&mut client)?].join(&b':');
            client.write_all(&[1, u8::from(given != login.as_bytes())])?;
        }
        match take(&mut client, 4)?[3] {
            3 => counted(&mut client)?,
            kind => take(&mut client, if kind == 1 { 4 } else { 16 })?,
        };
        take(&mut client, 2)?;
        client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0])?;
    } else {
        while !head.ends_with(b"\r\n\r\n") {
            head.extend(take(&mut client, 1)?);
        }
        if login.is_some_and(|login| !String::from_utf8_lossy(&head).contains(&super::base64(login.as_bytes()))) {
            return client.write_all(b"HTTP/1.1 407 Who\r\nContent-Length: 0\r\n\r\n");
        }
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
    }
    let mut server = TcpStream::connect(("127.0.0.1", port))?;
    let (mut from, mut to) = (server.try_clone()?, client.try_clone()?);
    std::thread::spawn(move || io::copy(&mut from, &mut to));
    io::copy(&mut client, &mut server).ok();
    server.shutdown(Shutdown::Both)
}
