use http::{Response, header::SET_COOKIE};

use crate::{
    Fleet,
    node::{KeyedBy, Node, request},
};

fn visit(node: &dyn Node, cookie: &str) -> Response<()> {
    node.serve(KeyedBy::Visitor, request("192.0.2.1:1000", "/", ("cookie", cookie)))
}

fn issued_by(node: &dyn Node) -> String {
    let response = visit(node, "");
    assert_eq!(response.status(), 406);
    let header = response.headers()[SET_COOKIE].to_str().unwrap();
    let (cookie, _attributes) = header.split_once(';').unwrap();
    cookie.to_owned()
}

#[test]
fn a_cookie_issued_by_one_is_the_same_visitor_to_the_other() {
    for fleet in Fleet::mixed(&["3/hour"]) {
        let cookie = issued_by(&*fleet.first);
        for (node, status) in fleet.turns().zip([200, 200, 200, 429, 429]) {
            let response = visit(node, &cookie);
            assert_eq!(response.status(), status);
            assert!(!response.headers().contains_key(SET_COOKIE));
        }
        assert_eq!(fleet.server.keys().len(), 1);
    }
}

#[test]
fn an_altered_cookie_is_refused_by_the_other() {
    for fleet in Fleet::mixed(&["3/hour"]) {
        let altered = issued_by(&*fleet.first) + "0";
        assert_eq!(visit(&*fleet.second, &altered).status(), 406);
    }
}
